"""The kind of plant that is known only by samples of its frequency response.

Inside this package frequencies are per sample in sampled time, and stacks of matrices have frequency last.
"""
