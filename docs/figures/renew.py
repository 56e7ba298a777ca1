"""Runs the examples of a page, and renews its figures and printed output.

python docs/figures/renew.py analysis.md

For gene-selection.md, run it where that page's first command has put the data.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

page = Path(__file__).resolve().parents[1] / sys.argv[1]
text = page.read_text(encoding="utf-8")
pyplot.switch_backend("agg")
pyplot.rc("figure", figsize=(6.4, 3.6))

namespace, outputs = {}, []
for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
    with redirect_stdout(io.StringIO()) as printed:
        exec(example, namespace)
    if printed.getvalue():
        outputs.append(f"```text\n{printed.getvalue()}```")
text = re.sub(r"```text\n.*?```", lambda _: outputs.pop(0), text, flags=re.DOTALL)
page.write_text(text, encoding="utf-8")

for number, name in zip(pyplot.get_fignums(), re.findall(r"figures/\S+\.png", text), strict=True):
    file = page.parent / name
    pyplot.figure(number).savefig(file)
    Image.open(file).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(file)
