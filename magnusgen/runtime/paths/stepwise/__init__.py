"""What forces, path integrals, `until` and multiplicative noise add: a path takes every step.

The force N is added by ETD2RK (Cox and Matthews, 2002), with one draw of the exact noise:

    z* = S z + b + F ξ + P₁ N(t, z)
    z′ = z* + P₂ (N(t + h, z*) − N(t, z))

The last term is the step's *correction*. Path integrals take the trapezoidal rule. The flows of
multiplicative noises stand between two such steps, each of half the length.
"""
