"""The posterior of the latent field given Gaussian sites. Each engine suits one size of study."""
