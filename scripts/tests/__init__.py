"""Tests of the scripts that judge the extension."""
