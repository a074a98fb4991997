name: exact_diffusion
