from .blocks import read_blocks
from .log import Log
from .models import load_model, save_model
from .trace import read_log, read_trace

__all__ = ["Log", "load_model", "read_blocks", "read_log", "read_trace", "save_model"]
