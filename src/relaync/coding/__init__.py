"""The codec: fields, vector kernels, and the encoder, recoder and decoder."""
