import java.io.IOException;
import java.io.InterruptedIOException;
import java.security.NoSuchAlgorithmException;
import java.time.Duration;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.List;
import javax.smartcardio.CardChannel;
import javax.smartcardio.CardException;
import javax.smartcardio.CardTerminal;
import javax.smartcardio.CardTerminals;
import javax.smartcardio.CommandAPDU;
import javax.smartcardio.ResponseAPDU;
import javax.smartcardio.TerminalFactory;

/** One open card in a PC/SC reader, for the length of one step. */
final class Card implements AutoCloseable {
    static final int IDENTIFY = 0x18;
    static final int LIST = 0x22;
    static final int OUTCOME = 0x26;
    static final int CONSUME = 0x46;
    static final int MOVE_IN = 0x50;
    static final int MOVE_OUT = 0x52;
    static final int MOVE_COMMIT = 0x54;
    static final int MOVE_ABORT = 0x56;
    static final int CONFIRM = 0x58;

    static final int OK = 0x9000;
    static final int STORE_FAILED = 0x6581;
    static final int OUT_OF_ORDER = 0x6985;
    static final int WRONG_P1 = 0x6A86;
    static final int NO_SUCH_RIGHTS = 0x6A88;
    static final int UNKNOWN_INSTRUCTION = 0x6D00;
    static final int LOCKED = 0x9880;
    static final int NOT_HOLDER = 0x9881;
    static final int MOVING = 0x9882;

    /** Long enough for a card to come back after a loss of power, and for pcscd to see it. */
    static final Duration PATIENCE = Duration.ofSeconds(3);

    private static final byte[] AID = HexFormat.of().parseHex("F053524D45534601");
    private static final int ATTEMPTS = 3;
    private static final boolean LOGICAL = Boolean.getBoolean("vsrm.channel");

    static {
        // Java's own GET RESPONSE gives up after 256 rounds, and an ESF can be three times as long.
        System.setProperty("sun.security.smartcardio.t0GetResponse", "false");
        System.setProperty("sun.security.smartcardio.t1GetResponse", "false");
    }

    /** {@code repeated} says that an earlier copy of the command may have run, or may still arrive. */
    record Answer(int status, byte[] data, boolean repeated) {
        boolean ok() {
            return status == OK;
        }

        IOException refusal() {
            return new IOException(String.format("the card answered %04X", status));
        }

        Bytes.Reader read() throws IOException {
            if (!ok()) {
                throw refusal();
            }
            return new Bytes.Reader(data);
        }
    }

    /** No answer came. The command may have run. */
    static final class Lost extends IOException {
        private static final long serialVersionUID = 1;

        Lost(String why) {
            super(why);
        }
    }

    private final byte[] device;
    private javax.smartcardio.Card connection;
    private CardChannel channel;
    private int channelBits;
    private byte[] id;

    Card(byte[] device) {
        this.device = device;
    }

    byte[] id() {
        return id;
    }

    /** Waits for a card, selects the application and names the device. Later calls want the same card. */
    void connect(Duration patience) throws IOException {
        long start = System.nanoTime();
        for (int attempt = 1; channel == null; attempt++) {
            try {
                attach();
                select();
            } catch (Lost lost) {
                disconnect(true);
                if (attempt >= 2 && System.nanoTime() - start >= patience.toNanos()) {
                    // Not a Lost, so that no caller waits all over again.
                    throw new IOException(lost.getMessage());
                }
                pause();
            } catch (IOException | RuntimeException unusable) {
                disconnect(false);
                throw unusable;
            }
        }
    }

    private void attach() throws Lost {
        try {
            // The default factory would remember for good that pcscd was once down.
            CardTerminals terminals = TerminalFactory.getInstance("PC/SC", null).terminals();
            List<CardTerminal> filled = terminals.list(CardTerminals.State.CARD_PRESENT);
            if (filled.isEmpty()) {
                throw new Lost("no reader has a card");
            }
            connection = filled.get(0).connect("*");
            connection.beginExclusive();
            channel = LOGICAL ? connection.openLogicalChannel() : connection.getBasicChannel();
            // Java puts the channel's number only into ISO classes, and not into class 80.
            int number = channel.getChannelNumber();
            channelBits = number < 4 ? number : 0x40 | (number - 4);
        } catch (CardException | NoSuchAlgorithmException | IllegalStateException failure) {
            throw new Lost(failure.toString());
        }
    }

    private void select() throws IOException {
        Bytes.Reader answer = greet(0x00, 0xA4, 0x04, AID);
        answer.bytes(2); // 6F and its length
        answer.bytes(1); // 84
        answer.block(1); // the AID
        answer.bytes(2); // 85 and its length
        int version = answer.u8();
        int flags = answer.u8();
        byte[] found = answer.bytes(16);
        if (version != 1 || (flags & 1) != 0) {
            throw new IOException("this is not an open card of version 1");
        }
        if (id != null && !Arrays.equals(id, found)) {
            throw new IOException("another card came back");
        }
        id = found;
        greet(0x80, IDENTIFY, 0, device);
    }

    /** A refusal here may come from a chain that a killed agent left open, which a reset cures. */
    private Bytes.Reader greet(int cla, int ins, int p1, byte[] data) throws IOException {
        Answer answer = exchange(cla, ins, p1, data);
        if (!answer.ok()) {
            throw new Lost(answer.refusal().getMessage());
        }
        return answer.read();
    }

    /** Repeats the very same command until it is answered. Its operation id makes that harmless. */
    Answer send(int ins, int p1, byte[] data) throws IOException {
        for (int attempt = 1; ; attempt++) {
            try {
                Answer answer = sendOnce(ins, p1, data);
                return new Answer(answer.status(), answer.data(), attempt > 1);
            } catch (Lost lost) {
                if (attempt == ATTEMPTS) {
                    throw lost;
                }
            }
        }
    }

    Answer sendOnce(int ins, int p1, byte[] data) throws IOException {
        connect(PATIENCE);
        try {
            Answer answer = exchange(0x80, ins, p1, data);
            if (answer.status() == OUT_OF_ORDER) {
                throw new Lost("the card was reset");
            }
            return answer;
        } catch (Lost lost) {
            disconnect(true);
            throw lost;
        }
    }

    /** One whole message each way, in short APDUs, which suit T=0 and T=1 alike. */
    private Answer exchange(int cla, int ins, int p1, byte[] data) throws Lost {
        int sent = 0;
        for (; data.length - sent > 255; sent += 255) {
            ResponseAPDU link = transmit(new CommandAPDU(cla | channelBits | 0x10, ins, p1, 0, data, sent, 255));
            if (link.getSW() != OK) {
                return new Answer(link.getSW(), new byte[0], false);
            }
        }
        CommandAPDU last = new CommandAPDU(cla | channelBits, ins, p1, 0, data, sent, data.length - sent, 256);
        ResponseAPDU response = transmit(last);
        Bytes.Writer whole = new Bytes.Writer().bytes(response.getData());
        while (response.getSW1() == 0x61) {
            response = getResponse(response.getSW2());
            if (response.getSW1() == 0x6C) {
                response = getResponse(response.getSW2());
            }
            whole.bytes(response.getData());
            // The command has run, so an error here must not pass for its refusal.
            if (response.getSW() != OK && response.getSW1() != 0x61) {
                throw new Lost("the answer broke off");
            }
        }
        return new Answer(response.getSW(), whole.done(), false);
    }

    private ResponseAPDU getResponse(int length) throws Lost {
        return transmit(new CommandAPDU(0x00, 0xC0, 0, 0, length == 0 ? 256 : length));
    }

    private ResponseAPDU transmit(CommandAPDU command) throws Lost {
        try {
            return channel.transmit(command);
        } catch (CardException | IllegalStateException | IllegalArgumentException failure) {
            // Java reports a removed card as an illegal state, and an empty response as an illegal argument.
            throw new Lost(failure.toString());
        }
    }

    private void disconnect(boolean reset) {
        try {
            if (connection != null) {
                connection.disconnect(reset);
            }
        } catch (CardException | IllegalStateException gone) {
            // The card has left, and so there is nothing to let go of.
        }
        connection = null;
        channel = null;
    }

    private static void pause() throws InterruptedIOException {
        try {
            Thread.sleep(50);
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
            throw new InterruptedIOException();
        }
    }

    @Override
    public void close() {
        boolean reset = false;
        try {
            if (LOGICAL && channel != null) {
                channel.close();
            }
        } catch (CardException | RuntimeException stillOpen) {
            reset = true;
        }
        disconnect(reset);
    }
}
