// The hil sequencer, for an Arduino Uno or Nano (ATmega328P at 16 MHz).
//
// It steps up to 16 output pins through a list of words on its own clock. Bits 0 to 11 of a word are
// D2 to D13, and bits 12 to 15 are A0 to A3. At 115200 baud, each line ending in LF:
//
//   ?                answers  hil-sequencer 2
//   S<t><d><w..><c>  answers  K<c> once the new words are on the pins, or E if the line is damaged
//
// The line's length limits the rate of bearings, so numbers are in base 64, with the characters from
// '0' to 'o' as digits. <t> is a slot's length in microseconds (3 digits), <d> the digits in a word
// (1), <w..> the words, and <c> the CRC-8 (polynomial 7) of all that comes before it (2). One word is
// held. Of n words, a cycle plays word n/2, then all forwards, then all backwards.

// Another chip has other pins on these ports, and another clock gives other slots and baud rates.
#if !defined(__AVR_ATmega328P__) || F_CPU != 16000000L
#error "The hil sequencer needs an ATmega328P at 16 MHz: choose Arduino Uno or Nano as the board."
#endif

#include <avr/interrupt.h>
#include <avr/io.h>
#include <util/crc16.h>

const uint8_t MOST_WORDS = 64;
const uint16_t SHORTEST_SLOT_US = 20, LONGEST_SLOT_US = 32767;

char line[5 + 3 * MOST_WORDS + 2];
uint16_t length = 0;
bool overflowed = false;

uint16_t cycle[2 * MOST_WORDS + 1];
volatile uint8_t slots = 0, slot = 0;

void show(uint16_t word) {
  uint8_t d = (PORTD & 0x03) | (word << 2), b = (word >> 6) & 0x3F, c = word >> 12;
  PORTD = d;
  PORTB = b;
  PORTC = c;
}

ISR(TIMER1_COMPA_vect) {
  uint8_t next = slot + 1 == slots ? 0 : slot + 1;
  show(cycle[next]);
  slot = next;
}

void say(const char *text) {
  for (; *text; text++) {
    while (!(UCSR0A & _BV(UDRE0))) {}
    UDR0 = *text;
  }
}

// -1 if a character is no digit.
int32_t number(uint16_t first, uint8_t digits) {
  int32_t value = 0;
  for (uint8_t n = 0; n < digits; n++) {
    char c = line[first + n];
    if (c < '0' || c > 'o') return -1;
    value = 64 * value + (c - '0');
  }
  return value;
}

// Nothing changes unless the whole line is sound.
bool play() {
  if (overflowed || length < 8 || line[0] != 'S') return false;
  uint8_t check = 0;
  for (uint16_t n = 0; n < length - 2; n++) check = _crc8_ccitt_update(check, line[n]);
  int32_t slot_us = number(1, 3);
  int8_t digits = number(4, 1);
  if (number(length - 2, 2) != check || digits < 1 || digits > 3 || (length - 7) % digits) return false;
  uint16_t count = (length - 7) / digits;
  if (count > MOST_WORDS || slot_us < SHORTEST_SLOT_US || slot_us > LONGEST_SLOT_US) return false;
  for (uint8_t n = 0; n < count; n++) {
    int32_t word = number(5 + n * digits, digits);
    if (word < 0 || word > 0xFFFF) return false;
  }

  TIMSK1 = 0;
  for (uint8_t n = 0; n < count; n++) cycle[1 + n] = cycle[2 * count - n] = number(5 + n * digits, digits);
  cycle[0] = cycle[1 + count / 2];
  slots = 2 * count + 1;
  slot = 0;
  show(cycle[0]);
  OCR1A = 2 * slot_us - 1;
  TCNT1 = 0;
  TIFR1 = _BV(OCF1A);
  if (count > 1) TIMSK1 = _BV(OCIE1A);
  return true;
}

void setup() {
  TIMSK0 = 0;  // the Arduino core's millisecond tick would shift the slots' edges
  DDRD |= 0xFC;
  DDRB = 0x3F;
  DDRC = 0x0F;
  TCCR1A = 0;
  TCCR1B = _BV(WGM12) | _BV(CS11);  // count half microseconds, up to OCR1A
  UCSR0A = _BV(U2X0);
  UBRR0 = 16;
  UCSR0B = _BV(RXEN0) | _BV(TXEN0);
  UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
  sei();
}

void loop() {
  if (!(UCSR0A & _BV(RXC0))) return;
  char c = UDR0;
  if (c != '\n') {
    if (length < sizeof line) line[length++] = c;
    else overflowed = true;
    return;
  }
  if (length == 1 && line[0] == '?') {
    say("hil-sequencer 2\n");
  } else if (play()) {
    char reply[] = {'K', line[length - 2], line[length - 1], '\n', 0};
    say(reply);
  } else {
    say("E\n");
  }
  length = 0;
  overflowed = false;
}
