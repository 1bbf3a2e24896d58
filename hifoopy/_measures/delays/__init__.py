"""Systems closed by delays, v(t) = q(t − h): their roots, and their limits at high frequency."""
