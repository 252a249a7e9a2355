import jax

# Tests of float32 pass float32 arrays, or switch this off with jax.enable_x64(False).
jax.config.update("jax_enable_x64", True)
