"""The compiled branch and bound. Read `state` first, then `tree`, which applies the other rules."""
