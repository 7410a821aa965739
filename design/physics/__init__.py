"""Fits of the thermal escape law, which give a junction's critical current and temperature."""
