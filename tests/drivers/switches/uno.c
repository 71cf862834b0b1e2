/* An ATmega328P at 16 MHz under simavr, with its serial port on a file descriptor.
 *
 *   uno FIRMWARE.elf FD
 *
 * Each change of D2..D13 and A0..A3 is printed as "cycle word", with D2 as bit 0.
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

enum { CLOCK_HZ = 16000000, CYCLES_PER_BYTE = CLOCK_HZ / 11520, LIFE_S = 120 };
/* Addresses in data space, from the datasheet's register summary. */
enum { DDRB = 0x24, PORTB, DDRC = 0x27, PORTC, DDRD = 0x2A, PORTD, UCSR0A = 0xC0, UCSR0B };
enum { UDRE0 = 1 << 5, TXEN0 = 1 << 3 };

static int line;

static void sent(struct avr_irq_t *irq, uint32_t value, void *unused) {
    char byte = value;
    if (write(line, &byte, 1) != 1) exit(1);
}

static unsigned driven(const uint8_t *r) {
    return (r[PORTD] & r[DDRD]) >> 2 | (r[PORTB] & r[DDRB] & 0x3F) << 6 |
           (r[PORTC] & r[DDRC] & 0x0F) << 12;
}

int main(int count, char **arguments) {
    elf_firmware_t firmware = {0};
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    if (count != 3 || !avr || elf_read_firmware(arguments[1], &firmware)) return 2;
    line = atoi(arguments[2]);
    fcntl(line, F_SETFL, O_NONBLOCK);
    alarm(LIFE_S);
    setvbuf(stdout, NULL, _IOLBF, 0);
    avr_init(avr);
    firmware.frequency = CLOCK_HZ;
    avr_load_firmware(avr, &firmware);

    uint32_t flags = 0; /* no echo to the console, and no sleeping while polled */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, sent, NULL);

    unsigned word = 0;
    for (avr_cycle_count_t next_byte = CLOCK_HZ / 1000; avr_run(avr) < cpu_Done;) {
        /* The core's init() turns the transmitter off. simavr then clears UDRE0 for good, which
         * by the datasheet stays set while the buffer is empty. */
        if (!(avr->data[UCSR0B] & TXEN0)) avr->data[UCSR0A] |= UDRE0;
        if (driven(avr->data) != word) {
            word = driven(avr->data);
            printf("%llu %u\n", (unsigned long long)avr->cycle, word);
        }
        if (avr->cycle >= next_byte) {
            unsigned char byte;
            if (read(line, &byte, 1) == 1) avr_raise_irq(uart + UART_IRQ_INPUT, byte);
            next_byte += CYCLES_PER_BYTE;
        }
    }
    return 1;
}
