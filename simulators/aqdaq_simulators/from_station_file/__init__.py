"""Builds and serves the simulators that a station file describes.

- `readings`, `status` and `control` add registers, topics, fields, columns and commands to the model's. A model file of
  the user's own does the same. With `register_base` or `order`, the model's registers move to match.
- A channel's `gas`, or a reading's name, says what is measured: NO, NO2, NOx, O3, SO2 or CO. Any other reading is a
  diagnostic, and an unknown one stays near 21. A channel's `unit` is the front panel's, if the protocol sends none.
- A `coefficient` reports the background if its name has "off", "bkg", "background" or "zero", and otherwise the slope.
- A channel's `zero`, `span` and `levels` are the check gases. The default span is 400 ppb, or 10 ppm of CO. A level
  with no reference is half the span, and such a titration turns half the span's NO into NO2.
- `checks.source` supplies the gas while the analyzer still reports sample mode. It delivers the `monitor_span`, if
  there is one, and `span` then comes from `checks.calibration_source`.
- The lag is at most a twentieth of the shorter of `checks.settle` and `checks.recover`.
- `derive.converter_efficiency` is the efficiency of the NO2 converter.
"""
