"""The commented config templates that `jjswitch init` writes."""

from importlib import resources

BENCH_MODELS = {
    f"{generator}-{counter}": (generator, counter)
    for generator in ("33220A", "33250A", "33500")
    for counter in ("53220A", "53131A")
}
TEMPLATES = ("paper", "ramps", "sweep", "temperature", "python", "card", *BENCH_MODELS)


def read_template(name: str) -> str:
    """Return the text of template `name`. Those in BENCH_MODELS differ only in their models."""
    generator, counter = BENCH_MODELS.get(name, BENCH_MODELS["33500-53220A"])
    file_name = "bench.toml" if name in BENCH_MODELS else f"{name}.toml"
    text = resources.files(__name__).joinpath(file_name).read_text("utf-8")
    return text.replace('model = "33500"', f'model = "{generator}"').replace(
        'model = "53220A"', f'model = "{counter}"'
    )
