import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.ByteArrayOutputStream;
import java.util.Arrays;

/** Big-endian numbers, and bytes or text behind a length. A width counts bytes. */
final class Bytes {
    private Bytes() {}

    static final class Writer {
        private final ByteArrayOutputStream out = new ByteArrayOutputStream();

        Writer number(int width, long value) {
            if (width < 8 && value >>> (8 * width) != 0) {
                throw new IllegalArgumentException(value + " does not fit " + width + " bytes");
            }
            for (int place = width - 1; place >= 0; place--) {
                out.write((int) (value >>> (8 * place)));
            }
            return this;
        }

        Writer bytes(byte[] value) {
            out.writeBytes(value);
            return this;
        }

        Writer block(int width, byte[] value) {
            return number(width, value.length).bytes(value);
        }

        Writer text(int width, String value) {
            return block(width, value.getBytes(UTF_8));
        }

        byte[] done() {
            return out.toByteArray();
        }
    }

    static final class Reader {
        private final byte[] data;
        private int position;

        Reader(byte[] data) {
            this.data = data;
        }

        boolean more() {
            return position < data.length;
        }

        byte[] bytes(long length) {
            if (length > data.length - position) {
                throw new IllegalArgumentException("the data ends too soon");
            }
            int start = position;
            position += (int) length;
            return Arrays.copyOfRange(data, start, position);
        }

        byte[] rest() {
            return bytes(data.length - position);
        }

        int u8() {
            return (int) number(1);
        }

        long number(int width) {
            long value = 0;
            for (byte next : bytes(width)) {
                value = (value << 8) | (next & 0xFF);
            }
            return value;
        }

        byte[] block(int width) {
            return bytes(number(width));
        }

        String text(int width) {
            return new String(block(width), UTF_8);
        }
    }
}
