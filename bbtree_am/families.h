/*
 * families.h
 *	  Letting the planner derive for a bbtree the conditions that it derives for a B-tree.
 */
#ifndef BBTREE_FAMILIES_H
#define BBTREE_FAMILIES_H

/* To be called once, when the library is loaded. */
extern void bbtree_install_planner_hook(void);

#endif
