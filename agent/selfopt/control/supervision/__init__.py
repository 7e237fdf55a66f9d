"""Is this still the plant that was designed for, and is it still enough to be optimised?"""
