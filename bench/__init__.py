"""The benchmark harness. docs/development.md describes its commands and file format."""
