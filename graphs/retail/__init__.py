"""The retail domain of τ-bench (Sierra Research, MIT licence). `policy.py` is a model of a policy.

Its database is not shipped. `data` is a folder with orders.json, products.json and users.json.
`mnemo replay retail FILE --data DIR` tries the policy on recorded conversations.

The pilot scenario `retail-agent` does not run this shop. It runs the smaller one in the package
`helpdesk`, which needs no data. The two share no code.
"""

from pathlib import Path

from mnemo_agents import Application

from .policy import retail_policy
from .shop import Shop

__all__ = ["application"]


def application(data: Path) -> Application:
    shop = Shop(data)
    return Application(retail_policy(shop), shop.tools())
