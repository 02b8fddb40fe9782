"""Seeded generators of statements, whose outcomes are compared with stock PostgreSQL's."""
