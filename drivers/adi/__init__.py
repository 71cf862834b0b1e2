"""Analog Devices radios, through pyadi-iio. The libraries load only when a radio is opened."""
