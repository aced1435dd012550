"""Send bytes through a recoding relay, over two links that each lose a quarter of the packets."""

import random

import relaync as rn

message = b"Any bytes at all. " * 2000
symbols = rn.to_symbols(message, packet_size=1280)
packets, packet_size = symbols.shape

encoder = rn.Encoder(symbols, code="gf256", seed=1)
recoder = rn.Recoder(packets, packet_size, code="gf256", seed=2)
decoder = rn.Decoder(packets, packet_size, code="gf256")

link = random.Random(3)
slots = 0
while not decoder.complete:
    slots += 1
    if link.random() < 0.75:
        recoder.add(encoder.encode())
    if link.random() < 0.75:
        decoder.add(recoder.recode())

assert rn.from_symbols(decoder.symbols) == message
print(f"{packets} packets arrived in {slots} slots")
