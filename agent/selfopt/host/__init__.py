"""What every host of the control step needs: the live agent, a simulation or a replay."""
