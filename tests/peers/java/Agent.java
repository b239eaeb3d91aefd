import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.math.BigInteger;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;

/**
 * A DRM agent for open cards, written by a model from the manual alone. It knows only PC/SC.
 *
 * <pre>
 * java Agent BEHAVIOUR VERB ARGS...   one step, as in docs/check.md
 * java Agent BEHAVIOUR session        one step for each line of JSON
 * </pre>
 *
 * BEHAVIOUR is "right", or "pays-twice", which sends a CONSUME again under a new operation id when
 * its answer is lost. With -Dvsrm.channel=true the agent works on a logical channel.
 */
public final class Agent {
    private static final int DONE = 0;
    private static final int FAILED = 1;
    private static final int NOT_OFFERED = 2;
    private static final int DENIED = 3;

    private static final BigInteger MOST_SECONDS = BigInteger.valueOf(0xFFFF_FFFFL);

    private static final PrintStream OUT = new PrintStream(System.out, true, UTF_8);
    private static final PrintStream ERR = new PrintStream(System.err, true, UTF_8);

    private record Result(int exit, String output) {}

    private final boolean paysTwice;
    private final Path folder;

    private Agent(boolean paysTwice, Path folder) {
        this.paysTwice = paysTwice;
        this.folder = folder;
    }

    public static void main(String[] given) throws IOException {
        List<String> args = asUtf8(given);
        String state = System.getenv("VSRM_STATE");
        if (args.size() < 2 || !List.of("right", "pays-twice").contains(args.get(0)) || state == null) {
            ERR.println("usage: VSRM_STATE=FOLDER java Agent right|pays-twice VERB ARGS...|session");
            System.exit(FAILED);
        }
        Agent agent = new Agent(args.get(0).equals("pays-twice"), Path.of(state));
        if (args.get(1).equals("session")) {
            agent.session();
            return;
        }
        Result result = agent.step(args.subList(1, args.size()), System.getenv("VSRM_TIME"), false);
        if (!result.output().isEmpty()) {
            OUT.println(result.output());
        }
        System.exit(result.exit());
    }

    /** Java decodes arguments by the locale, which loses all but ASCII under "C". Linux has the bytes. */
    private static List<String> asUtf8(String[] given) throws IOException {
        Path raw = Path.of("/proc/self/cmdline");
        boolean ascii = String.join("", given).chars().allMatch(c -> c < 0x80);
        if (ascii || !Files.isReadable(raw)) {
            return List.of(given);
        }
        String line = new String(Files.readAllBytes(raw), UTF_8);
        List<String> words = List.of(line.split("\0", -1));
        int end = words.size() - 1;
        return words.subList(end - given.length, end);
    }

    private void session() throws IOException {
        BufferedReader lines = new BufferedReader(new InputStreamReader(System.in, UTF_8));
        for (String line = lines.readLine(); line != null; line = lines.readLine()) {
            if (line.isBlank()) {
                continue;
            }
            Result result = request(line);
            // The output is only hex, digits, a space and "-", so it needs no escapes.
            OUT.println("{\"exit\": " + result.exit() + ", \"output\": \"" + result.output() + "\"}");
        }
    }

    private Result request(String line) {
        try {
            if (!(Json.parse(line) instanceof Map<?, ?> request)
                    || !(request.get("args") instanceof List<?> args)) {
                throw new IllegalArgumentException("a request must be an object with \"args\"");
            }
            List<String> words = args.stream().map(String::valueOf).toList();
            String time = String.valueOf(request.get("time"));
            boolean fresh = Boolean.TRUE.equals(request.get("fresh"));
            return step(words, time, fresh);
        } catch (IllegalArgumentException malformed) {
            return failed(malformed);
        }
    }

    /** Nothing is kept in memory between steps, so a new card or a kill needs no code of its own. */
    private Result step(List<String> args, String time, boolean fresh) {
        try {
            if (fresh) {
                Journal.wipe(folder);
            }
            Journal journal = Journal.open(folder);
            try (Card card = new Card(journal.device)) {
                return perform(new Device(journal, card, paysTwice), args, time);
            }
        } catch (IOException | RuntimeException failure) {
            return failed(failure);
        }
    }

    private static Result perform(Device device, List<String> args, String time) throws IOException {
        String verb = args.isEmpty() ? "" : args.get(0);
        if (verb.equals("use") && args.size() == 4 && Rules.ACTIONS.containsKey(args.get(2))) {
            int action = Rules.ACTIONS.get(args.get(2));
            // CONSUME has four bytes for the seconds, and the contract asks only for "up to" so many.
            long seconds = new BigInteger(args.get(3)).min(MOST_SECONDS).longValueExact();
            Rules.Use use = new Rules.Use(args.get(1), action, Long.parseLong(time), seconds);
            Device.Rendering rendering = device.use(use);
            return rendering == null ? new Result(DENIED, "") : new Result(DONE, rendering.line());
        }
        if (verb.equals("recover") && args.size() == 1) {
            device.recover();
        } else if (verb.equals("take") && args.size() == 2) {
            device.take(args.get(1));
        } else if (verb.equals("give") && args.size() == 2) {
            device.give(args.get(1));
        } else {
            return new Result(NOT_OFFERED, "");
        }
        return new Result(DONE, "");
    }

    private static Result failed(Exception failure) {
        ERR.println("agent: " + failure);
        return new Result(FAILED, "");
    }
}
