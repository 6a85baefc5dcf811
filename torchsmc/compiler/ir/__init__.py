"""The intermediate representation: a traced step as scalar terms for one particle.

It knows no device. `terms` and `opcodes` define it, `lowering` translates a graph into it by the
`rules`, `autodiff` differentiates it, and `smc_step` adds the filter's own arithmetic. A back end
turns the terms into code.
"""
