"""The filters, a page each. Each hands the engine a `Recipe`."""
