"""The numbers behind the charts of the HTML reports, where the results do not already hold them."""
