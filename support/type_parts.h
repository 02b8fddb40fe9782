/*
 * type_parts.h
 *	  What holds for a type only if it holds for its elements, fields and bounds too.
 */
#ifndef JOINERY_TYPE_PARTS_H
#define JOINERY_TYPE_PARTS_H

/*
 * Can any two values be compared or hashed without an error?  Sorting or hashing an input brings
 * together values of one side, which stock's nested loop never does.
 */
extern bool type_compares_safely(Oid type, Oid collation);

/* Does the type's hash function give equal values equal hashes under this collation? */
extern bool type_hashes_truly(Oid type, Oid collation);

#endif
