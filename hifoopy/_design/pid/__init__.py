"""`tune_pid`: the PID with the largest integral gain, found from the frequency response."""
