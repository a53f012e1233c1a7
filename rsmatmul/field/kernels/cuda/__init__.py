"""A worker's product on an NVIDIA GPU: cuBLAS multiplies planes of signed bytes, and `loops.cu` packs and folds them.

`card` has every call of CuPy. `integer_plan` says which planes there are, `packed_share` how they lie on the card, and
`workspace` how large a piece of a product may be. `staging` moves arrays, and `cuda_kernel` puts the steps together.
"""
