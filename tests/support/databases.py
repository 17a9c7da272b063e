"""Small parameter databases, and reading their tables."""

import csv
import io

from tests.support import wire

HEADER = [("VERSION", 3), ("TYPE", 1), ("FLAG", 1), ("APID", 11), ("GROUPING", 2), ("COUNT", 14), ("LENGTH", 16)]
HEADER += [("COARSE", 32), ("FINE", 16), ("SERVICE", 32), ("SID", 16)]
DATA_START = 8 * 18
"""The first bit of what `wire.packet` is given as data."""


def rows(data):
    return list(csv.DictReader(io.StringIO(data if isinstance(data, str) else data.decode(), newline="")))


def column(table, name):
    return [row[name] for row in table]


def exported(site, *arguments):
    path = site.folder / "table.csv"
    site.dds("parameters", "export", *arguments, "--out", path)
    return rows(path.read_bytes())


def pcf(name, ptc=3, pfc=4, description="", unit="", valid="", category="N", nature="R", curve="", inter="", **more):
    cells = [name, description, "", unit, ptc, pfc, "", valid, "", category, nature, curve, inter, "", ""]
    return [
        *cells,
        more.get("parval", ""),
        "",
        more.get("valpar", ""),
        "",
        more.get("corr", ""),
        "",
        "",
        more.get("endian", ""),
    ]


def write_mib(site, profile="", **tables):
    """Unless it is told otherwise, APID 820 has structures 1 and 2, and APID 821 has structure 1: SPIDs 1, 2 and 3."""
    usual = {
        "vdf": [["TEST_7"]],
        "pic": [[3, 25, 17, 8, -1, 0]],
        "pid": [[3, 25, 820, 1, 0, 1, "First"], [3, 25, 820, 2, 0, 2, "Second"], [3, 25, 821, 1, 0, 3, "Other"]],
    }
    for table, lines in (usual | tables).items():
        site.file(f"mib/{table}.dat", "".join("\t".join(map(str, line)) + "\n" for line in lines))
    site.profile(f'extends = "rosetta"\n[parameters]\nmib = "mib"\n{profile}')


def integer_type(name, size=8, encoding="unsigned", inside="", more="", tag="IntegerParameterType", after=""):
    data = f'<IntegerDataEncoding sizeInBits="{size}" encoding="{encoding}" {more}>{inside}</IntegerDataEncoding>'
    return f'<{tag} name="{name}_T">{data}{after}</{tag}>'


def entry(name, inside=""):
    return f'<ParameterRefEntry parameterRef="{name}">{inside}</ParameterRefEntry>'


def at(bits, origin="containerStart"):
    location = f'<LocationInContainerInBits referenceLocation="{origin}">'
    return f"{location}<FixedValue>{bits}</FixedValue></LocationInContainerInBits>"


def comparison(name, value, operator="==", more=""):
    operator = operator.replace("<", "&lt;")
    return f'<Comparison parameterRef="{name}" value="{value}" comparisonOperator="{operator}" {more}/>'


def dynamic(name, slope=1, intercept=0):
    adjustment = f'<LinearAdjustment slope="{slope}" intercept="{intercept}"/>'
    return f'<DynamicValue><ParameterInstanceRef parameterRef="{name}"/>{adjustment}</DynamicValue>'


def container(name, entries, base="Header", criteria=None, more=""):
    criteria = comparison("APID", 820) if criteria is None else criteria
    restriction = criteria and f"<RestrictionCriteria>{criteria}</RestrictionCriteria>"
    derived = base and f'<BaseContainer containerRef="{base}">{restriction}</BaseContainer>'
    listed = f"<EntryList>{''.join(entries)}</EntryList>"
    return f'<SequenceContainer name="{name}" {more}>{listed}{derived or ""}</SequenceContainer>\n'


def space_system(types, containers, name="Test", header=True, inside=""):
    """Each type X_T gets a parameter X."""
    types = [*(integer_type(*field) for field in HEADER * header), *types]
    names = [text.split('"')[1].removesuffix("_T") for text in types]
    parameters = "".join(f'<Parameter name="{one}" parameterTypeRef="{one}_T"/>\n' for one in names)
    root = container("Header", [entry(one) for one, _ in HEADER], base=None, more='abstract="true"') * header
    return (
        f'<SpaceSystem xmlns="http://www.omg.org/spec/XTCE/20180204" name="{name}"><Header version="2.5"/>\n'
        f"<TelemetryMetaData><ParameterTypeSet>{chr(10).join(types)}</ParameterTypeSet>\n"
        f"<ParameterSet>{parameters}</ParameterSet><ContainerSet>{root}{''.join(containers)}</ContainerSet>"
        f"</TelemetryMetaData>{inside}</SpaceSystem>"
    )


def write_xtce(site, *documents):
    names = [site.file(f"{number}.xml", text).name for number, text in enumerate(documents)]
    site.profile(f'extends = "rosetta"\n[parameters]\nxtce = {names}')


def packets(*contents, apid=820, sid=1, start=wire.DAY_START, step=1):
    """With each of these as its data, given as octets or as hexadecimal."""
    data = [bytes.fromhex(one) if isinstance(one, str) else bytes(one) for one in contents]
    return [wire.packet(apid, number, start + number * step, p1=sid, data=one) for number, one in enumerate(data)]


def nested(path, inside="", more=""):
    """Elements such as A/B, one within the other. The last has the attributes."""
    outer, _, last = path.rpartition("/")
    element = f"<{last} {more}>{inside}</{last}>"
    return nested(outer, element) if outer else element
