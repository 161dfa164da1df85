import math

import pytest
from astropy.table import Table

from momos import MomosError, MomosWarning
from momos.readers.gratings import read_gratings

# 1200 grooves/mm, blazed at 500 nm in the first order.
ANGLE = math.degrees(math.asin(0.3))


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "stock.txt").write_text(text, encoding=encoding)
        return read_gratings(path)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "name,grooves/mm,blaze angle [deg]\nA,1200,17.4576",
        "Stock list, 2024\n\nPart No.;Blaze (°);Lines per mm;Price\nA;17,4576;1.200;99,50\n",
        'Item #\tGrooves\tDiffraction angle\tBlaze Angle\nA\t"1,200 lines/mm"\t40\t17° 27\' 27"',
        "# id  groove_density  blaze_nm\nA   1200   500\n# B 300 500",
        "Model Groove density (l/mm) Blaze wavelength (um)\nA 1200 0.5",
        "| Code | Period (µm) | Wavelength range | Blaze wavelength (Å) |\n|--|--|--|--|\n"
        "| A | 0.83333 | 300-900 | 5000 |",
        "name,density,blaze angle\n,1/cm,rad\nA,12000,0.304693\nTotal,12000,0.304693",
        'name,"Ruled area","Groove\nfrequency","Blaze\nwavelength"\nRuled\nA,50x50,1200,0.5 µm',
        "Order number,Part,g/mm,blaze\n7,A,1200,R0.31449\n7,A,1200,R0.31449",
    ],
)
def test_one_grating_in_many_spellings(read, text):
    ((name, density, angle),) = read(text)
    assert (name, density, angle) == ("A", pytest.approx(1200, 1e-4), pytest.approx(ANGLE, 1e-4))


def test_ecsv_and_gratings_with_no_name(tmp_path):
    table = Table({"groove_spacing": [10.0], "blaze": [63.0]}, units=["um", "deg"])
    table.write(tmp_path / "stock.ecsv")
    assert read_gratings(tmp_path / "stock.ecsv") == [("100/mm, 63 deg", 100, 63)]


def test_what_is_left_out_or_assumed_is_said(read):
    with pytest.warns(MomosWarning, match="1 row.*line 3"):
        assert len(read("name,l/mm,angle\nA,300,4.3\nB,2400,holographic", "utf-16")) == 1
    with pytest.warns(MomosWarning, match="no unit.*as nm"):
        assert read("l/mm,blaze wavelength\n1200,500")[0].blaze_angle == pytest.approx(ANGLE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("300,4.3\n600,8.6", "needs a header"),
        ("l/mm,angle\n300,4.3\n600,8,6", "line 3: it has 3 cells"),
        ("l/mm,angle\n300,4.3\n600,500", "line 3: the blaze angle '500'"),
        ("l/mm,angle\n300-600,4.3", "not one number"),
        ("spacing,angle\n3.3,4.3", "has no unit"),
        ("l/mm,blaze [nm]\n1200,5000", "cannot be blazed"),
    ],
)
def test_doubtful_catalogues_are_refused(read, text, message):
    with pytest.raises(MomosError, match=message):
        read(text)
