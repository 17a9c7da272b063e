"""Tables of fields with a team's own headings. Expected values are worked by hand."""

import numpy as np
import pytest

from dds_server.parameters import raw
from dds_server.parameters.database import fields_of
from dds_server.parameters.decoder import Decoder, Packets
from dds_server.parameters.model import Limit
from dds_server.parameters.sheets import reading
from tests.integration.test_saved_text import SAVED
from tests.support import wire
from tests.support.databases import column, exported, packets

TABLES = {
    "team": """Housekeeping,,revision 3

 Mnemonic ,TYPE,Start Byte,Start Bit,Size (bits),Units,Description,Formula,States,Yellow Low,Red High
VOLTS,uint16_t,18,0,16,V,Bus für alles,x * 0.5 - 1,,2.5,40
MODE,u8,20,0,3,,,,"0=OFF, 1=ON, 2-7=BAD",,
TRIM,int8,20,3,5,nA,,1 0.25,,,
POWER,,,,,W,,VOLTS * TRIM,,,
LABEL,char[3],21,0,24,,,,,,
""",
    "struct": "Field;Type;Scale;Intercept;c0;c1\nMODE;uint8;;;;\nA;int16[2];0,5;-1;;\nB;double;;;1;2,5\nC;bool;;;;\n",
    "orders": "Name,Type,Offset,Size\nA,U12,18,2\nB,I21,20,2\nC,F4321,22,4\nD,U1234,26,4\nMODE,U1,30,1\n",
    "varying": 'name, data_type, bit_length\nMODE, uint, 8\nA, uint(MODE), 16\nB, "int(2, 3)", 4\nC, uint(expand), 8\n'
    "S, fill, 8\nD, str, 16\n",
    "several": "Packet,APID,Name,Type,Bits,Endian,Polynomial\nHK,820,MODE,uint,8,,\n,,A,int,16,little,0 2 1\n"
    "SCI,821,B,float,32,big,\n",
}


def use(site, text, keys="count_from = 18"):
    site.file("hk.csv", text)
    use_tables(site, f'file = "hk.csv", apid = 820{", " + keys if keys else ""}')


def use_tables(site, *tables):
    listed = ", ".join(f"{{ {table} }}" for table in tables)
    site.profile(f'extends = "rosetta"\n[parameters]\ntables = [{listed}]')


def decode_all(layout, sent):
    """Give each name's engineering values in these packets, with None where there is none."""
    sizes = np.array([len(one) for one in sent])
    zeros = np.zeros(len(sent), np.int64)
    data = np.frombuffer(b"".join(sent) + raw.PADDING, np.uint8)
    decoder = Decoder(Packets(data, np.cumsum(sizes) - sizes, sizes, zeros, zeros, zeros > 0), fields_of(layout))
    found = {}
    for field in (*layout.fields, *layout.derived):
        own = decoder
        if field.group:
            repeats = decoder.repeats(field.group)
            own = decoder.inside(field.group, repeats.owners, repeats.origins)
        values = own.engineering(field)
        found[field.parameter.name] = np.where(values.known, values.data.astype(object), None).tolist()
    return found


@pytest.fixture
def load(tmp_path):
    def load(text, **keys):
        path = tmp_path / "hk.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return reading.load([{"file": path, "apid": 820, **keys}], lambda apid: (7, 8))

    return load


def values(database, data):
    """Decode one packet with this after its primary header."""
    found = decode_all(database.layouts[0], [wire.space_packet(820, 0, bytes.fromhex(data))])
    return {name: value for name, (value,) in found.items() if not database.parameters[name].calibration_fault}


def faults(database):
    return "\n".join(database.findings.faults)


def remarks(database):
    return "\n".join(database.findings.remarks)


SAVED_TABLES = {name: save(TABLES["team"]) for name, save in SAVED.items()}
SAVED_TABLES["semicolons and decimal commas"] = TABLES["team"].replace(",", ";").replace(".", ",")
SAVED_TABLES["tabs"] = TABLES["team"].replace(",", "\t")


@pytest.mark.parametrize("content", SAVED_TABLES.values(), ids=SAVED_TABLES)
def test_a_teams_table_needs_no_keys_however_it_was_saved(site, content):
    use(site, content, keys="")
    site.ingest(packets("0015" + "3c" + b"abc".hex()))  # 21; then 001 and 11100
    (row,) = exported(site, "VOLTS", "MODE", "TRIM", "POWER", "LABEL")
    assert list(row.values())[1:] == ["9.5", "ON", "0", "0", "abc"]
    assert "5 of 5 parameters" in site.dds("check").out


def test_units_descriptions_and_limits(load):
    found = load(TABLES["team"]).parameters
    assert (found["VOLTS"].unit, found["VOLTS"].description, found["TRIM"].unit) == ("V", "Bus für alles", "nA")
    assert found["VOLTS"].limits.rows == (Limit(False, 2.5, None), Limit(True, None, 40))


def test_a_struct_with_scales_and_coefficients(load):
    found = values(load(TABLES["struct"]), "07 0004 fffe 4000000000000000 01")
    assert found == {"MODE": 7, "A[0]": 1, "A[1]": -2, "B": 6, "C": 1}


def test_types_that_give_the_byte_order_and_columns_that_do_not_name_their_unit(load):
    database = load(TABLES["orders"])
    found = values(database, "00" * 12 + "0102 feff 0000c03f 00000100 09")
    assert found == {"A": 258, "B": -2, "C": 1.5, "D": 256, "MODE": 9}
    assert "'Size' is taken as byte_length" in remarks(database)
    assert "'Offset' is taken as byte_offset" in remarks(database)


def test_the_rows_of_one_apid_or_packet(load):
    assert values(load(TABLES["several"]), "01 0300") == {"MODE": 1, "A": 15}
    assert values(load(TABLES["several"], coefficients="falling"), "01 0300") == {"MODE": 1, "A": 7}
    by_name = "Packet,Name,Type\nHK,A,u8\nSCI,B,u16\n,C,u8\n"
    assert values(load(by_name, packet="sci"), "010203") == {"B": 258, "C": 3}
    assert "the packets 'HK', 'SCI'; say which" in faults(load(by_name))


@pytest.mark.parametrize(
    ("text", "keys", "data", "expected"),
    [
        ("Label,Kind,N\nA,WORD,2", {"columns": {"name": "label", "data_type": "Kind", "byte_length": "N"},
                                    "types": {"word": "uint"}}, "0102", {"A": 258}),
        ("name,unit\nA,V\nB,V", {"data_type": "u16", "byte_order": "little"}, "01000002", {"A": 1, "B": 512}),
        ("name,type,byte\nA,u8,0\nB,u8,1", {"count_from": 6}, "0102", {"A": 1, "B": 2}),
        ("name,type,byte\nA,u8,7", {"count_from": -1}, "05", {"A": 5}),
        ("name,type,byte,bit,bits\nA,u8,6,0,3\nB,u8,6,3,5", {"bit_numbering": "lsb"}, "15", {"A": 5, "B": 2}),
        ("name,type,byte,bit,bits\nA,u16,6,4,8", {"bit_numbering": "lsb"}, "1234", {"A": 0x23}),
        ("name,type,byte,bit,bits\nA,u16,6,8,4\nB,u16,6,4,4", {"bit_numbering": "lsb", "byte_order": "little"},
         "1234", {"A": 4, "B": 1}),
        ("name,type,byte,bit,bits\nA,u8,6,48,4\nB,u8,7,60,4", {}, "1234", {"A": 1, "B": 4}),
        ("name,type,bits\nV,uint,5\nAPID,uint,11\nREST,uint,32\nA,uint,8", {}, "09",
         {"V": 1, "APID": 820, "REST": 0xC0000000, "A": 9}),
        ("name,type\nPACKET_ID,u16\nA,u32", {}, "000100000002", {"PACKET_ID": 1, "A": 2}),
        ("name,type,bits\nPower\nspare,,4\nA,uint,4\nspare,u8,8\nTotal,,16", {}, "1234", {"A": 2}),
        ("name,type,byte,gain,offset\nA,u8,6,2,-1", {}, "05", {"A": 9}),
        ("name,type,states\nA,u8,POWER\nB,u8,OTHER", {"states": {"power": "0:off;1:on"}}, "0101", {"A": "on", "B": 1}),
        ("name;type;scale\nA;u8;1,250", {"decimal": ","}, "04", {"A": 5}),
        ("name,type,conversion\nA,u8,1.5 -2\nB,u8,HEX\nC,u8,y = X/A.raw", {}, "020304", {"A": -2.5, "B": 3, "C": 2}),
        ("name;type;scale\nA;u8;1,250\nB;u8;0,5", {}, "0404", {"A": 5, "B": 2}),
        ("name,type,bits,formula\nA,uint,1.6E+01,x \N{EN DASH} 1", {}, "0100", {"A": 255}),
        ("name,type,conversion type,gain\nA,u8,Linear,2", {}, "04", {"A": 8}),
        ("name,type,array size\nA,u8,1\nB,u8,2", {}, "010203", {"A": 1, "B[0]": 2, "B[1]": 3}),
        ("name,type,bits\nA,uint,72", {}, "00" * 8 + "01", {"A": "0x000000000000000001"}),
    ],
)  # fmt: skip
def test_ways_to_write_a_table(load, text, keys, data, expected):
    database = load(text, **keys)
    assert (faults(database), values(database, data)) == ("", expected)


@pytest.mark.parametrize(
    "text", ["0=A, 1=B", "0: A; 1: B", "0/A 1/B", "A=0|B=1", "A (0), B (1)", "0 - A\n1 - B", "{0: 'A', 0x1: 'B'}"]
)
def test_ways_to_write_states(load, text):
    assert values(load(f'name,type,states\nS,u8[2],"{text}"'), "0001") == {"S[0]": "A", "S[1]": "B"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,type,size\nA,uint,8", "'size' could count bits or octets"),
        ("name,type,size\nA,uint8,1\nB,uint8,1", "'size' could count bits or octets"),
        ("name,type,byte\nA,u32,0", "say what positions count from"),
        ("name,type,mask\nA,u8,0x0f", "'mask' could change how fields are read"),
        ("word,name,type\n9,A,u16\n12,B,u16", "'word' could change how fields are read"),
        ("Word No.,Bit,Name,Type\n0,0,A,u16\n1,0,B,u16", "'Word No.' could change how fields are read"),
        ("Address,Name,Type\n0x10,A,u16", "'Address' could change how fields are read"),
        ("Name,Type,Bits,Bit Range\nA,uint,4,3:0\nB,uint,4,7:4", "'Bit Range' could change how fields are read"),
        ("Name,Type,Bits,MSB,LSB\nA,uint,4,3,0\nB,uint,4,7,4", "'MSB' could change how fields are read"),
        ("Name,Type,Bits,Is Signed\nA,int,8,no", "'Is Signed' could change how fields are read"),
        ("Name,Type,Multiply by\nA,u8,2", "'Multiply by' could change values"),
        ("Name,Type,m,b\nA,u8,2,1", "'m' could change values"),
        ("name,type,cal divisor\nA,u8,10", "'cal divisor' could change values"),
        ("name,type,unit,units\nA,u8,V,mV", "could both be the unit"),
        ("name,type\nA,U12", "digits could count bits or octets"),
        ("name,type\nA,U3412", "mixed byte order 3412"),
        ("name,type,bits\nA,uint[4],32", "an element's or the array's"),
        ("name,type\nA[4],u8", "an array or one element"),
        ("name,type,bits\nA,float,24", "16, 32 or 64 bits"),
        ("name,type,bits\nA,float32,16", "do not fit the type"),
        ("name,type,bits,endian\nA,uint,12,little", "crosses octets"),
        ("name,type,bits,endian\nA,uint,3,little", "needs bit_numbering"),
        ("name,type,byte,bits\nA,u16,6,12", "has no first bit"),
        ("name,type,byte\nA,u32,65540", "ends beyond the 65542 octets"),
        ("name;type;scale\nA;u8;1,250", "separator of thousands"),
        ("name;type;scale\nA;u8;1.250", "separator of thousands"),
        ("name,type,bits\nA,u0,8", "has no size"),
        ("name,type,scale\nA,u8,0,5", "more cells than there are headings"),
        ("name,type,scale\nA,u8,#REF!", "line 2, column 'scale': '#REF!' is not a number"),
        ("name,type,scale,formula\nA,u8,2,x*3", "another conversion"),
        ("name,type,formula\nA,u8,0.1", "a factor alone is a scale"),
        ("name,type,formula\nA,u8,2*3", "does not use x"),
        ("name,type,formula\nA,u8,x*B", "'B' is not the name of one field"),
        ("name,type,convertAs\nA,u8,ANALOG", "a conversion that the row does not give"),
        ("name,type,c1,c2\nA,u8,1,2", "no column is c0"),
        ("name,type,states\nA,u8,00=a 01=b 10=c", "binary or decimal"),
        ("name,type,states\nA,u8,0=a 0=b", "two states"),
        ("name,type\nA,u8\nA,u8", "line 2 has the name A too"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("", "headings for a name and a type"),
    ],
)
def test_what_is_not_clear_is_refused(load, text, message):
    database = load(text)
    assert message in faults(database)
    assert all(one.fault or one.calibration_fault for one in database.parameters.values())


def test_a_faulty_row_costs_only_what_it_touches(load):
    database = load("name,type,bits,red low\nA,uint,8,x\nB,quaternion,8,\nC,uint,8,\nD,uint,eight,\nE,uint,8,")
    assert values(database, "0102030405") == {"A": 1, "C": 3}
    assert "line 2, column 'red low'" in database.parameters["A"].limits_fault
    assert "hk.csv, line 3, column 'type'" in database.parameters["B"].fault
    assert "follows hk.csv, line 5" in database.parameters["E"].fault
    assert database.layouts[0].size is None
    assert values(load("name,type,byte\nA,u8,six\nB,u8,7"), "0102") == {"B": 2}


def test_a_decimal_comma_with_no_quotes_does_not_move_into_the_next_column(load):
    database = load("name,type,byte,scale,unit\nA,u8,6,2,V\nB,u8,7,1,5,")
    assert values(database, "0102") == {"A": 2}
    assert "line 3: it has more cells" in database.parameters["B"].fault


def test_overlaps_holes_and_unused_columns_are_named(load):
    text = remarks(load("name,type,byte,owner\nA,u16,6,Ann\nB,u8,7,\nC,u8,10,"))
    assert "overlap: A and B" in text
    assert "16 before C" in text
    assert "not used: 'owner'" in text


def test_packets_of_another_length_are_noted(site):
    use(site, "name,type\nA,u8")
    site.ingest(packets("0102"))
    outcome = site.dds("parameters", "export", "A", "--out", site.folder / "a.csv")
    assert "hk describes 19 octets, and some packets of APID 820 have 20" in outcome.out + outcome.err


def test_several_kinds_of_packet_on_one_apid(site):
    site.file("a.csv", "name,type,unit\nSID,u16,\nTEMP,u8,K\nLEVEL,u8,V")
    site.file("b.csv", "name,type,unit\nSID,u16,\nLEVEL,u8,A\nTEMP,u8,K")
    first, second = (f'file = "{name}.csv", apid = 820, count_from = 16, type = 3, subtype = 25' for name in "ab")
    use_tables(site, first + ", match = { SID = 1 }", second + ", match = { sid = 2 }")
    site.ingest([wire.packet(820, n, wire.DAY_START + n, p1=n, data=bytes([n, 10 * n])) for n in (1, 2, 3)])
    table = exported(site, "TEMP", "a/LEVEL", "b/LEVEL")
    assert [list(row.values())[1:] for row in table] == [["1", "10", ""], ["20", "", "2"]]
    outcome = site.dds("parameters", "export", "LEVEL", "--out", site.folder / "x.csv", status=None)
    assert "could be a/LEVEL, b/LEVEL" in outcome.err
    use_tables(site, first, second)
    assert "a and b could describe the same packets" in site.dds("check", status=2).err


def test_one_table_for_two_units(site):
    site.file("unit.csv", "name,type,formula\nA,u8,\nB,u8,x + A")
    use_tables(site, *(f'file = "unit.csv", apid = {n}, count_from = 18, prefix = "U{n}_"' for n in (820, 821)))
    site.ingest([*packets("0102"), *packets("0304", apid=821, start=wire.DAY_START + 1)])
    table = exported(site, "U820_B", "U821_B")
    assert (column(table, "U820_B"), column(table, "U821_B")) == (["3", ""], ["", "7"])


def test_a_field_that_lies_on_the_crc_is_empty_with_a_note(site):
    site.file("hk.csv", "name,type\nA,u8\nB,u16\n")
    table = '{ file = "hk.csv", apid = 820, count_from = 18 }'
    site.profile(f'extends = "rosetta"\n[packets]\ncrc = true\n[parameters]\ntables = [{table}]')
    site.ingest([wire.packet(820, 0, wire.DAY_START, data=b"\1", crc=True)])
    assert column(exported(site, "A", "B"), "B") == [""]
    report = site.dds("parameters", "export", "A", "B", "--out", site.folder / "out", "--json").json
    assert report["notes"] == ["some values of B are empty, since the packet's CRC lies there"]
