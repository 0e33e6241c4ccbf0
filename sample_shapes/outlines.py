"""Cut the three states' counties from the Census Bureau's file into counties.gpkg.

python sample_shapes/outlines.py cb_2016_us_county_500k.shp
python sample_shapes/simulate.py
"""

import sys
from pathlib import Path

import geopandas as gpd

STATES = {"37": "NC", "47": "TN", "51": "VA"}


def main(census_file: str) -> None:
    census = gpd.read_file(census_file).set_crs(4269, allow_override=True)
    census = census[census["STATEFP"].isin(STATES)].sort_values("GEOID").to_crs(5070)
    is_city = census["LSAD"] == "25"
    counties = gpd.GeoDataFrame(
        {
            "fips": census["GEOID"],
            "name": census["NAME"].where(~is_city, census["NAME"] + " city"),
            "state": census["STATEFP"].map(STATES),
        },
        geometry=census.geometry.force_2d().simplify_coverage(300),
    )
    target = Path(__file__).with_name("counties.gpkg")
    target.unlink(missing_ok=True)
    counties.to_file(target, index=False)


if __name__ == "__main__":
    main(sys.argv[1])
