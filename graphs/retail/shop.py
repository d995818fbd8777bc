"""The shop's records in memory, and tools over them that take the benchmark's arguments."""

import json
from copy import deepcopy
from pathlib import Path
from typing import Any, Literal

from langchain_core.tools import BaseTool, ToolException, tool

from mnemo_agents import MnemoError

Row = dict[str, Any]


class Shop:
    """Its tools keep orders and addresses, and check balances and stock. They move no money."""

    def __init__(self, folder: Path) -> None:
        names = ("orders", "products", "users")
        self.orders, self.products, self.users = (_table(folder / f"{n}.json") for n in names)
        try:
            self.product_of = {i: n for n, p in self.products.items() for i in p["variants"]}
        except (KeyError, TypeError):
            raise MnemoError(f"Each product in {folder} must have its variants.") from None

    def tools(self) -> list[BaseTool]:
        names = (name for name in vars(Shop) if name[0] != "_" and name != "tools")
        return [tool(getattr(self, name)) for name in names]

    def find_user_id_by_email(self, email: str) -> str:
        """Find a user's id by email."""
        return _first(n for n, user in self.users.items() if user["email"].lower() == email.lower())

    def find_user_id_by_name_zip(self, first_name: str, last_name: str, zip: str) -> str:
        """Find a user's id by name and zip code."""
        wanted = f"{first_name} {last_name} {zip}".lower()
        form = "{name[first_name]} {name[last_name]} {address[zip]}"
        return _first(
            n for n, user in self.users.items() if form.format_map(user).lower() == wanted
        )

    def get_user_details(self, user_id: str) -> Row:
        """Get a user's profile, payment methods and order ids."""
        return deepcopy(_row(self.users, user_id))

    def get_order_details(self, order_id: str) -> Row:
        """Get an order. Its id starts with '#'."""
        return self._update(order_id)

    def get_product_details(self, product_id: str) -> Row:
        """Get a product and its items."""
        return deepcopy(_row(self.products, product_id))

    def list_all_product_types(self) -> Row:
        """List the products' names and ids."""
        return {product["name"]: name for name, product in self.products.items()}

    def cancel_pending_order(
        self, order_id: str, reason: Literal["no longer needed", "ordered by mistake"]
    ) -> Row:
        """Cancel a pending order."""
        return self._update(order_id, status="cancelled", cancel_reason=reason)

    def modify_pending_order_address(
        self,
        order_id: str,
        address1: str,
        address2: str,
        city: str,
        state: str,
        country: str,
        zip: str,
    ) -> Row:
        """Change where a pending order goes."""
        return self._update(
            order_id, address=_address(address1, address2, city, state, country, zip)
        )

    def modify_pending_order_payment(self, order_id: str, payment_method_id: str) -> Row:
        """Pay for a pending order in another way."""
        payment = _row(self.orders, order_id)["payment_history"][0]
        self._check_funds(order_id, payment_method_id, payment["amount"])
        paid = {**payment, "payment_method_id": payment_method_id}
        return self._update(order_id, payment_history=[paid])

    def modify_pending_order_items(
        self, order_id: str, item_ids: list[str], new_item_ids: list[str], payment_method_id: str
    ) -> Row:
        """Swap items of a pending order, once."""
        items = self._swapped(order_id, item_ids, new_item_ids, payment_method_id)
        return self._update(order_id, status="pending (item modified)", items=items)

    def exchange_delivered_order_items(
        self, order_id: str, item_ids: list[str], new_item_ids: list[str], payment_method_id: str
    ) -> Row:
        """Exchange items of a delivered order, once."""
        self._swapped(order_id, item_ids, new_item_ids, payment_method_id)
        swap = {"exchange_items": item_ids, "exchange_new_items": new_item_ids}
        return self._update(order_id, status="exchange requested", **swap)

    def return_delivered_order_items(
        self, order_id: str, item_ids: list[str], payment_method_id: str
    ) -> Row:
        """Return items of a delivered order."""
        self._check_funds(order_id, payment_method_id, 0)
        for item_id in item_ids:
            _row({item["item_id"]: item for item in self.orders[order_id]["items"]}, item_id)
        return self._update(order_id, status="return requested", return_items=item_ids)

    def modify_user_address(
        self,
        user_id: str,
        address1: str,
        address2: str,
        city: str,
        state: str,
        country: str,
        zip: str,
    ) -> Row:
        """Change a user's default address."""
        _row(self.users, user_id)["address"] = _address(
            address1, address2, city, state, country, zip
        )
        return self.get_user_details(user_id)

    def transfer_to_human_agents(self, summary: str) -> str:
        """Hand the conversation to a person."""
        return "Transferred."

    def _update(self, order_id: str, **fields: object) -> Row:
        _row(self.orders, order_id).update(fields)
        return deepcopy(self.orders[order_id])

    def _check_funds(self, order_id: str, method: str, amount: float) -> None:
        owner = self.users[_row(self.orders, order_id)["user_id"]]
        if _row(owner["payment_methods"], method).get("balance", amount) < amount:
            raise ToolException(f"Error: {method} has too little left")

    def _swapped(self, order_id: str, old: list[str], new: list[str], method: str) -> list[Row]:
        items, extra = deepcopy(_row(self.orders, order_id)["items"]), 0.0
        for old_id, new_id in zip(old, new, strict=False):
            item = _row({item["item_id"]: item for item in items}, old_id)
            other = _row(self.products[item["product_id"]]["variants"], new_id)
            if not other["available"]:
                raise ToolException(f"Error: {new_id} is out of stock")
            extra += other["price"] - item["price"]
            item.update({name: other[name] for name in ("item_id", "options", "price")})
        self._check_funds(order_id, method, extra)
        return list(items)


def _address(*lines: str) -> Row:
    return dict(
        zip(("address1", "address2", "city", "state", "country", "zip"), lines, strict=True)
    )


def _first(names: Any) -> str:
    if (name := next(names, None)) is None:
        raise ToolException("Error: user not found")
    return str(name)


def _row(table: dict[str, Row], name: str) -> Row:
    if name not in table:
        raise ToolException(f"Error: {name} not found")
    return table[name]


def _table(path: Path) -> dict[str, Row]:
    try:
        table = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        problem = error.strerror if isinstance(error, OSError) else error
        raise MnemoError(f"{path} cannot be read: {problem}. Check the data folder.") from None
    if not (isinstance(table, dict) and all(isinstance(row, dict) for row in table.values())):
        raise MnemoError(f"{path} must hold one JSON object of records, keyed by id.")
    return table
