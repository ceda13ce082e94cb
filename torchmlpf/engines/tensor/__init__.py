"""The tensor engine, which runs a model as it is written, on any device."""
