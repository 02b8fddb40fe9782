/*
 * not_in.h
 *	  NOT IN as an anti join.
 */
#ifndef JOINERY_BLOOM_NOT_IN_H
#define JOINERY_BLOOM_NOT_IN_H

/* Must come before install_plan_finishers(), since it reads plans as the server makes them. */
extern void install_not_in_hook(void);

#endif
