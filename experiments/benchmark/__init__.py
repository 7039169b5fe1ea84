"""Time, PSNR and peak memory of this project and its peers, on the same inputs and threads."""
