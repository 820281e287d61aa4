"""Markov chain methods: data cloning and the rank likelihood."""
