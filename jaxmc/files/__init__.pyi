from .blocks import read_blocks
from .log import Log
from .logs.reader import read_log, read_trace
from .models import load_model, save_model

__all__ = ["Log", "load_model", "read_blocks", "read_log", "read_trace", "save_model"]
