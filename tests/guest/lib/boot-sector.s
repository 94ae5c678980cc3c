# The smallest VM that uses its disk. Each boot adds 1 to the first byte of sector 1, and writes
# that sector back and to sector 1 + the byte. It then discards the 128 KiB that begin at the
# byte times 128 KiB. QEMU exits with 33, or 35 if the disk failed.
        .code16
        .set DATA, 0x8000
        .set READ, 0x4200
        .set WRITE, 0x4300
        .set EXIT_PORT, 0xf4
        # A legacy virtio disk in PCI slot 4, with a queue of 256.
        .set FIRST_BAR, 0x80002010
        .set DESCRIPTORS, 0x9000
        .set AVAILABLE, 0xa000

        # Writes a register of the disk, whose ports begin at %bx.
        .macro poke register, value, through
        lea \register(%bx), %dx
        mov $\value, \through
        out \through, %dx
        .endm

        xor %ax, %ax
        mov %ax, %ds
        mov %ax, %es
        mov $READ, %ax
        call transfer
        incb DATA
        mov $WRITE, %ax
        call transfer
        mov DATA, %al
        add %al, sector
        mov %al, range + 1
        mov $WRITE, %ax
        call transfer

        # The BIOS has no discard, so take the disk over from it.
        cli
        mov $chain, %si
        mov $DESCRIPTORS, %di
        mov $48, %cx
        rep movsb
        movl $0x00010001, AVAILABLE     # no interrupt; one request
        movw $0, AVAILABLE + 4
        mov $FIRST_BAR, %eax
        mov $0xcf8, %dx
        out %eax, %dx
        mov $0xcfc, %dx
        in %dx, %eax
        and $0xfffc, %ax
        mov %ax, %bx
        poke 18, 0, %al                 # status: reset
        poke 18, 3, %al
        poke 4, 0x2000, %eax            # features: discard
        poke 8, DESCRIPTORS / 4096, %eax
        poke 18, 7, %al                 # status: ready
        poke 16, 0, %ax                 # notify
wait:   cmpb $0xff, outcome
        je wait
        cmpb $0, outcome
        jne failed
        mov $16, %al
        # QEMU takes a moment to exit.
exit:   out %al, $EXIT_PORT
halt:   hlt
        jmp halt

# The BIOS leaves the boot disk's number in %dl.
transfer:
        mov $request, %si
        int $0x13
        jc failed
        ret
failed: mov $17, %al
        jmp exit

request:
        .word 16, 1, DATA, 0
sector: .quad 1

# Each descriptor is an address, a length, its flags and the next one.
chain:  .word header, 0, 0, 0, 16, 0, 1, 1
        .word range, 0, 0, 0, 16, 0, 1, 2
        .word outcome, 0, 0, 0, 1, 0, 2, 0
header: .long 11, 0, 0, 0
range:  .long 0, 0, 256, 0
outcome:
        .byte 0xff

        .org 510
        .word 0xaa55
