"""A system's law given measurements of it, and the parameters that fit them.

The terms are those of Durbin and Koopman, *Time Series Analysis by State Space Methods*.
Observations are taken one at a time, as in their section 6.4.
"""
