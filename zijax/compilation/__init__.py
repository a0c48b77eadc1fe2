"""Compile programs, and keep them: in the process, and on disk for the next one."""
