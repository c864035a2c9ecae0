"""The implicit kernel, which crosses an interval to a tolerance at any stiffness.

The method is Radau IIA; see Hairer and Wanner, *Solving Ordinary Differential Equations II*,
sections IV.5 and IV.8.
"""
