"""The inputs, the temperature series and the text report of `jjswitch.escape`."""
