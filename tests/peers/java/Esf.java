import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;

/** One ESF. Only the permissions ever change, so the other two sections are kept as they came. */
final class Esf {
    static final int TOP_LEVEL = 0x00;

    static final int COUNT = 0x10;
    static final int TIMED_COUNT = 0x20;
    static final int DATETIME = 0x30;
    static final int INTERVAL = 0x40;
    static final int ACCUMULATED = 0x50;
    static final int INDIVIDUAL = 0x60;
    static final int SYSTEM = 0x70;

    record Clause(int action, List<Constraint> constraints) {}

    static final class Constraint {
        final int kind;
        long original;
        long remaining;
        long timer;
        /** The start and end, the length and start, or the original and remaining time. */
        String first;
        String second;
        final List<byte[]> names = new ArrayList<>();

        Constraint(Bytes.Reader in) {
            kind = in.u8();
            switch (kind) {
                case COUNT, TIMED_COUNT -> {
                    original = in.number(4);
                    remaining = in.number(4);
                    timer = kind == TIMED_COUNT ? in.number(4) : 0;
                }
                case DATETIME, INTERVAL, ACCUMULATED -> {
                    first = in.text(1);
                    second = in.text(1);
                }
                case INDIVIDUAL, SYSTEM -> {
                    for (long left = in.number(2) * textsPerName(); left > 0; left--) {
                        names.add(in.block(2));
                    }
                }
                default -> throw new IllegalArgumentException("unknown constraint " + kind);
            }
        }

        private int textsPerName() {
            return kind == SYSTEM ? 2 : 1;
        }

        void write(Bytes.Writer out) {
            out.number(1, kind);
            switch (kind) {
                case COUNT -> out.number(4, original).number(4, remaining);
                case TIMED_COUNT -> out.number(4, original).number(4, remaining).number(4, timer);
                case DATETIME, INTERVAL, ACCUMULATED -> out.text(1, first).text(1, second);
                default -> {
                    out.number(2, names.size() / textsPerName());
                    names.forEach(name -> out.block(2, name));
                }
            }
        }
    }

    private final byte[] identification;
    private final byte[] assets;
    /** By content id. A key is empty where there is none. */
    final Map<String, byte[]> keys;
    final List<List<Clause>> permissions = new ArrayList<>();

    Esf(Bytes.Reader in) {
        identification = section(in, 0xFF01);
        assets = section(in, 0xFF02);
        keys = readKeys(assets);
        Bytes.Reader body = new Bytes.Reader(section(in, 0xFF03));
        for (int left = body.u8(); left > 0; left--) {
            permissions.add(readPermission(body));
        }
    }

    static List<Esf> readAll(byte[] row) {
        Bytes.Reader in = new Bytes.Reader(row);
        List<Esf> esfs = new ArrayList<>();
        while (in.more()) {
            esfs.add(new Esf(in));
        }
        return esfs;
    }

    static byte[] writeAll(List<Esf> esfs) {
        Bytes.Writer out = new Bytes.Writer();
        for (Esf esf : esfs) {
            out.number(2, 0xFF01).block(2, esf.identification);
            out.number(2, 0xFF02).block(2, esf.assets);
            out.number(2, 0xFF03).block(2, esf.writePermissions());
        }
        return out.done();
    }

    private static byte[] section(Bytes.Reader in, int tag) {
        if (in.number(2) != tag) {
            throw new IllegalArgumentException(String.format("the ESF lacks section %04X", tag));
        }
        return in.block(2);
    }

    /** Some writers leave out the zero byte after a key of whole bytes. */
    private static Map<String, byte[]> readKeys(byte[] assets) {
        try {
            return readKeys(assets, true);
        } catch (IllegalArgumentException unpadded) {
            return readKeys(assets, false);
        }
    }

    private static Map<String, byte[]> readKeys(byte[] assets, boolean padded) {
        Bytes.Reader in = new Bytes.Reader(assets);
        Map<String, byte[]> keys = new LinkedHashMap<>();
        for (int left = in.u8(); left > 0; left--) {
            String content = in.text(2);
            int bits = in.u8();
            keys.putIfAbsent(content, in.bytes((bits + 7) / 8));
            if (padded && bits % 8 == 0 && in.u8() != 0) {
                throw new IllegalArgumentException("no zero byte follows a key");
            }
            in.block(2); // the asset id
        }
        if (in.more()) {
            throw new IllegalArgumentException("bytes follow the last asset");
        }
        return keys;
    }

    private static List<Clause> readPermission(Bytes.Reader in) {
        List<Clause> clauses = new ArrayList<>();
        for (int clausesLeft = in.u8(); clausesLeft > 0; clausesLeft--) {
            Clause clause = new Clause(in.u8(), new ArrayList<>());
            for (int left = in.u8(); left > 0; left--) {
                clause.constraints().add(new Constraint(in));
            }
            clauses.add(clause);
        }
        return clauses;
    }

    private byte[] writePermissions() {
        Bytes.Writer out = new Bytes.Writer();
        out.number(1, permissions.size());
        for (List<Clause> permission : permissions) {
            out.number(1, permission.size());
            for (Clause clause : permission) {
                out.number(1, clause.action());
                out.number(1, clause.constraints().size());
                clause.constraints().forEach(constraint -> constraint.write(out));
            }
        }
        return out.done();
    }
}
