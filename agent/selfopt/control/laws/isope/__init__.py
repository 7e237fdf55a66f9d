"""ISOPE: on-line optimisation with a wrong model, or none (Roberts and Becerra, 2002)."""
