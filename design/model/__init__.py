"""The types that the fits and the planners share: links, input rows, estimates and warnings."""
