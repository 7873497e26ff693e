"""The posterior away from the fitted regions and times: at places, in other polygons, and later."""
