import java.math.BigInteger;
import java.time.Instant;
import java.util.ArrayList;
import java.util.Comparator;
import java.util.List;
import java.util.Map;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/** What rights allow and what a use costs, on a device that has no identity and no target system. */
final class Rules {
    private static final int EXPORT_MOVE = 0x51;
    private static final int EXPORT_COPY = 0x52;

    static final Map<String, Integer> ACTIONS = Map.of(
            "play", 0x10, "display", 0x20, "execute", 0x30, "print", 0x40,
            "export-move", EXPORT_MOVE, "export-copy", EXPORT_COPY);

    private static final String NOT_STARTED = "0000-00-00T00:00:00Z";
    private static final long DAY = 86_400;
    private static final long[] UNITS = {365 * DAY, 30 * DAY, 7 * DAY, DAY, 3600, 60, 1};
    private static final Pattern DURATION = Pattern.compile(
            "P(?:(\\d+)Y)?(?:(\\d+)M)?(?:(\\d+)W)?(?:(\\d+)D)?(?:T(?:(\\d+)H)?(?:(\\d+)M)?(?:(\\d+)(?:\\.\\d*)?S)?)?");

    record Use(String content, int action, long time, long seconds) {}

    /** One way to pay: the constraints of an action together with the top-level ones. */
    record Grant(List<Esf.Constraint> constraints, Rank rank, boolean stateful) {}

    /** In the order in which rights are spent. */
    private enum Bound { NONE, END, START, INTERVAL, ACCUMULATED, TIMED_COUNT, COUNT }

    private record Rank(Bound bound, long left) {}

    private static final Comparator<Rank> BY_RANK = Comparator.comparing(Rank::bound).thenComparingLong(Rank::left);
    static final Comparator<Grant> BEST_FIRST = Comparator.comparing(Grant::rank, BY_RANK).thenComparing(Grant::stateful);

    private Rules() {}

    /** The best way in which this ESF allows the use, or null. */
    static Grant decide(Esf esf, Use use) {
        boolean needsSystem = use.action() == EXPORT_MOVE || use.action() == EXPORT_COPY;
        if (needsSystem || !esf.keys.containsKey(use.content())) {
            return null;
        }
        List<Grant> grants = new ArrayList<>();
        for (List<Esf.Clause> permission : esf.permissions) {
            for (Esf.Clause clause : permission) {
                if (clause.action() != use.action()) {
                    continue;
                }
                List<Esf.Constraint> constraints = topLevel(permission);
                constraints.addAll(clause.constraints());
                if (constraints.stream().allMatch(constraint -> allows(constraint, use.time()))) {
                    grants.add(grant(constraints, use.time()));
                }
            }
        }
        return grants.stream().min(BEST_FIRST).orElse(null);
    }

    /** Changes the state in the grant's ESF, and returns the seconds that may be rendered. */
    static long charge(Grant grant, Use use) {
        long seconds = use.seconds();
        for (Esf.Constraint constraint : grant.constraints()) {
            seconds = Math.min(seconds, allowance(constraint, use.time()));
        }
        for (Esf.Constraint constraint : grant.constraints()) {
            int kind = constraint.kind;
            if (kind == Esf.COUNT || (kind == Esf.TIMED_COUNT && seconds >= constraint.timer)) {
                constraint.remaining--;
            } else if (kind == Esf.INTERVAL && constraint.second.equals(NOT_STARTED)) {
                constraint.second = Instant.ofEpochSecond(use.time()).toString();
            } else if (kind == Esf.ACCUMULATED && seconds > 0) {
                BigInteger left = duration(constraint.second).subtract(BigInteger.valueOf(seconds));
                constraint.second = durationText(left);
            }
        }
        return seconds;
    }

    private static List<Esf.Constraint> topLevel(List<Esf.Clause> permission) {
        List<Esf.Constraint> constraints = new ArrayList<>();
        for (Esf.Clause clause : permission) {
            if (clause.action() == Esf.TOP_LEVEL) {
                constraints.addAll(clause.constraints());
            }
        }
        return constraints;
    }

    private static boolean allows(Esf.Constraint constraint, long time) {
        return switch (constraint.kind) {
            case Esf.COUNT, Esf.TIMED_COUNT -> constraint.remaining > 0;
            case Esf.DATETIME -> {
                boolean begun = constraint.first.isEmpty() || date(constraint.first) <= time;
                yield begun && allowance(constraint, time) >= 0;
            }
            case Esf.INTERVAL, Esf.ACCUMULATED -> allowance(constraint, time) > 0;
            default -> false;
        };
    }

    private static long allowance(Esf.Constraint constraint, long time) {
        return switch (constraint.kind) {
            case Esf.DATETIME -> constraint.second.isEmpty() ? Long.MAX_VALUE : date(constraint.second) - time;
            case Esf.INTERVAL -> {
                long start = constraint.second.equals(NOT_STARTED) ? time : date(constraint.second);
                long elapsed = Math.max(0, time - start);
                yield capped(duration(constraint.first)) - elapsed;
            }
            case Esf.ACCUMULATED -> capped(duration(constraint.second));
            default -> Long.MAX_VALUE;
        };
    }

    private static Grant grant(List<Esf.Constraint> constraints, long time) {
        Rank rank = constraints.stream()
                .map(constraint -> rank(constraint, time))
                .min(BY_RANK)
                .orElse(new Rank(Bound.NONE, 0));
        boolean stateful = constraints.stream().anyMatch(constraint -> constraint.kind != Esf.DATETIME);
        return new Grant(constraints, rank, stateful);
    }

    private static Rank rank(Esf.Constraint constraint, long time) {
        long left = allowance(constraint, time);
        return switch (constraint.kind) {
            case Esf.COUNT -> new Rank(Bound.COUNT, constraint.remaining);
            case Esf.TIMED_COUNT -> new Rank(Bound.TIMED_COUNT, constraint.remaining);
            case Esf.ACCUMULATED -> new Rank(Bound.ACCUMULATED, left);
            case Esf.INTERVAL -> new Rank(Bound.INTERVAL, left);
            default -> new Rank(left == Long.MAX_VALUE ? Bound.START : Bound.END, left);
        };
    }

    private static long date(String text) {
        return Instant.parse(text).getEpochSecond();
    }

    /** In seconds. The manual sets no upper bound, so a long will not do. */
    private static BigInteger duration(String text) {
        Matcher fields = DURATION.matcher(text);
        if (!fields.matches()) {
            throw new IllegalArgumentException("not a duration: " + text);
        }
        BigInteger seconds = BigInteger.ZERO;
        for (int unit = 0; unit < UNITS.length; unit++) {
            String digits = fields.group(unit + 1);
            if (digits != null) {
                seconds = seconds.add(new BigInteger(digits).multiply(BigInteger.valueOf(UNITS[unit])));
            }
        }
        return seconds;
    }

    private static String durationText(BigInteger seconds) {
        BigInteger[] days = seconds.divideAndRemainder(BigInteger.valueOf(DAY));
        int rest = days[1].intValue();
        return "P" + days[0] + "DT" + rest / 3600 + "H" + rest / 60 % 60 + "M" + rest % 60 + "S";
    }

    private static long capped(BigInteger seconds) {
        return seconds.min(BigInteger.valueOf(Long.MAX_VALUE)).longValue();
    }
}
