/*
 * methods.h
 *	  The entry point of the join nodes.
 */
#ifndef JOINERY_METHODS_H
#define JOINERY_METHODS_H

/* Defines the nodes' settings, registers them with the server and hooks the planner. */
extern void join_methods_init(void);

#endif
