"""The planner that measures one curve with pulses. `planner.py` gives the order of its steps.

Terms that these modules share:

- z is the argument of the link function. It is linear in the pulse height.
- The floor and the ceiling are the plateaus below and above the curve's rise.
- Miscounts are false counts, seen on the floor, and missed counts, seen on the ceiling.
- A stage is the sequence of bursts between two fits.

Tuned constants are at the top of each module. Some affect only the run time: a poor value wastes
time, but the reported errors stay correct. Others affect what is fitted or reported. The comment on
each group says which, and names the benchmarks that measure it: `python -m benchmarks NAME`.
"""
