"""Compiled code, with its headers and stubs. The sampler's own module is gcmr/_ghk.pyx."""
