"""The measuring loop and the state of a run, which the daemon, the meter and a study share."""
