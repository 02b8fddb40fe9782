\echo Use "CREATE EXTENSION joinery" to load this file. \quit

