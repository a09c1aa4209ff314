"""Feed damaged files to every reader, which may raise only InputError, and must not hang.

Usage: python benchmarks/fuzz.py [ROUNDS_PER_FILE] [SEED]

Sound files are cut, spliced, and given extreme numbers. It exits with 1 on any other outcome.
"""

import random
import re
import signal
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import pandas as pd
import rdata
import shapely

import lgcp_spde as ls
from lgcp_spde import galaxy

TOKENS = (
    *(b"-1", b"0", b"1e308", b"1e-320", b"nan", b"inf", b"999999", b"9" * 25, b"1,5", b"", b"\n"),
    *(b'"', b"#", b",", b";", b"\t", b"\0", b"\xff", b"x", b"t", b"-", b":", b"[", b"{", b"null"),
)
SQUARE = shapely.box(0, 0, 2, 2)
TEXTS = {
    "a.csv": 'title\nx,y,t,id\n1.5,2,3,a\n"4",5e-1,6,007\n',
    "b.csv": "Lon;Lat;Date;Time\n1,5;2°N;13.01.2020;10:00\n3;4;14 Jan 2020;1:00 pm +01\n",
    "c.csv": "x y t_low t_high\n1 2 2020-01-01T00:00Z 20200102T000000\n",
    "d.txt": 'lat\tlon\teventDate\tp\n1\t2\t2021-03/2021-04\t"a\n1.1\t2\t2021-03-14T10:00\tb"\n',
    "e.csv": "WKT,acq_date,acq_time\nPOINT (1 2),2021-03-14,0930\nPOINT (1 3),2021-03-15,1405\n",
    "f.dat": "-117.5 35.7 2021.2 3 14 2.1 7.1 14 5 7.25\n-117.4 35.6 2021.2 3 15 1.7 7 2 41 30\n",
    "g.txt": "--- --- ----\nx   y   t\n(m) (m) (yr)\n--- --- ----\n1.5 2.5  3.5\n--- --- ----\n",
    "h.xml": "<quakeml><event><origin><time><value>2021-03-14T14:05:07Z</value></time><latitude>"
    "<value>35</value></latitude><longitude><value>7</value></longitude>"
    "</origin></event></quakeml>",
    "i.json": '{"geometryType": "p", "spatialReference": {"wkid": 4326}, "fields": [{'
    '"name": "date", "type": "esriFieldTypeDate"}], '
    '"features": [{"attributes": {"date": 1615730707250}, '
    '"geometry": {"x": 1, "y": 2}}]}',
    "j.txt": '"time" "x" "y"\n"1" 2021-03-14 14:05:07 1 2\n"2" 2021-03-15 02:41:30 3 4\n',
    "k.csv": "year,month,day,hour,x,y\n2021,3,14,5,1,2\n2021,Apr,,,3,4\nTotal,,,,4,6\n",
    "mesh.four.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n"
    "0 0 0\n1 0 0\n0 1 0\n$EndNodes\n$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n",
    "window.csv": "x,y\n0,0\n2,0\n2,2\n",
    "window.wkt": f"SRID=4326;{SQUARE.wkt}",
    "window.geojson": shapely.to_geojson(SQUARE),
    "window.poly": "3 2 0 0\n1 0 0\n2 2 0\n3 2 2\n3 0\n1 1 2\n2 2 3\n3 3 1\n1\n1 5 5\n",
    "layer.csv": "x,y,z\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n",
    "layer.txt": "date,z\n2020-01-01,a\n2020-02-01,b\n",
    "clusters.csv": "RA,Dec,logAge\n01:30:00,-00:30:00,7\n22.5,1,7\n22.5,1,8\n22.5,1,8\n",
    "sky.reg": "fk5\npolygon(1,1,2,1,2,2)\n-polygon(1.8,1.2,1.9,1.2,1.9,1.3)\n",
    "mesh.freefem.msh": "3 1 1\n0 0 1\n2 0 1\n0 1 1\n1 2 3 0\n1 2 1\n",
    "mesh.text.ply": "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
    "element face 1\nproperty list uchar int vertex_indices\nend_header\n0 0\n1 0\n0 1\n3 0 1 2\n",
    "mesh.text.vtk": "#\nt\nASCII\nDATASET POLYDATA\nPOINTS 3 float\n0 0 0 2 0 0 0 1 0\n"
    "POLYGONS 1 4\n3 0 1 2\n",
}
READERS = {"window": ls.read_window, "mesh": ls.read_mesh, "layer": ls.read_covariate}
READERS |= {"clusters": galaxy.read_clusters, "sky": galaxy.read_footprint, "fit": ls.load}


class Hang(BaseException):
    pass


def damage(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 4])):
        start, kind = rng.randrange(len(data) + 1), rng.randrange(5)
        stop = start + rng.choice([0, 1, 2, 8, 40])
        words = [match.span() for match in re.finditer(rb"[\w.+-]+", data[:3000])]
        if kind < 2 and words:
            start, stop = rng.choice(words)
        new = [rng.choice(TOKENS)] * 3 + [data[start:stop] * 2, rng.randbytes(stop - start)]
        data = data[:start] + new[kind] + data[stop:]
    return data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data


def fuzz(folder: Path, rounds: int, seed: int) -> list[tuple[str, str, bytes]]:
    """Each failure's file, error and contents."""
    for name, text in TEXTS.items():
        (folder / name).write_text(text, "utf-8")
    for suffix in ("msh", "mesh", "off", "obj", "ply", "vtk", "vtu", "node"):
        ls.write_mesh(ls.build_mesh(ls.Window(SQUARE), 2, margin=0), folder / f"mesh.{suffix}")
    with zipfile.ZipFile(folder / "l.zip", "w") as archive:
        archive.writestr("occurrence.txt", TEXTS["d.txt"])
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [3.0, 4.0]})
    frame.to_excel(folder / "m.xlsx", index=False)
    if hasattr(rdata, "write_rds"):
        rdata.write_rds(folder / "n.rds", frame, compression=None)
    ls.Model(ls.Window(SQUARE)).fit({"x": [1], "y": [1]}).save(folder / "fit.lgcp")

    def alarm(*_):
        raise Hang

    rng, failures, before = random.Random(seed), [], signal.signal(signal.SIGPROF, alarm)
    for path in sorted(folder.iterdir()):
        sound, read = path.read_bytes(), READERS.get(path.name.partition(".")[0], ls.read_events)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            read(path)
        for _ in range(rounds):
            path.write_bytes(data := damage(sound, rng))
            signal.setitimer(signal.ITIMER_PROF, 20)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    read(path)
            except ls.InputError:
                pass
            except (Exception, SystemExit, Hang) as error:
                failures.append((path.name, repr(error), data))
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
        path.write_bytes(sound)
    signal.signal(signal.SIGPROF, before)
    return failures


if __name__ == "__main__":
    rounds, seed = (int(sys.argv[k]) if sys.argv[k:] else usual for k, usual in ((1, 2000), (2, 0)))
    with tempfile.TemporaryDirectory() as scratch:
        found = fuzz(Path(scratch), rounds, seed)
    for (name, error), data in {(name, error[:90]): data for name, error, data in found}.items():
        print(name, error, data[:300])
    print(f"{len(found)} failures")
    sys.exit(bool(found))
