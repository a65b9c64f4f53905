"""Fills in a template. Whatever goes into it is escaped."""

from typing import Any
from urllib.parse import quote

import jinja2

from cspm_spark.errors import counted, redacted
from cspm_spark.model import change_text, display, mixing_text


def page(package: str, name: str, **values: Any) -> str:
    """From the package's folder `page`."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(package, "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"n": "{:,.0f}".format, "cut": display.shortened, "redacted": redacted}
    templates.filters |= {"counted": counted, "share": display.share, "times": display.times}
    templates.filters["moment"] = lambda at: (
        f"on {at[:10]} at {at[11:16]} UTC" if at else "at an unknown time"
    )
    templates.filters["anchor"] = lambda value: "#value=" + quote(display.shortened(value), safe="")
    templates.globals |= {
        "display": display,
        "mixing_text": mixing_text,
        "change_text": change_text,
    }
    templates.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return templates.get_template(name).render(values)
