"""One WMMSE layer: receivers, step sizes, precoder, phases and quantization. `update.py` puts them in order."""
