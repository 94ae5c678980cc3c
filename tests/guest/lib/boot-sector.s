# The smallest VM that uses its disk. Each boot adds 1 to the first byte of sector 1, and writes
# that sector back and to sector 1 + the byte. QEMU then exits with 33, or 35 if the disk failed.
        .code16
        .set DATA, 0x8000
        .set READ, 0x4200
        .set WRITE, 0x4300
        .set EXIT_PORT, 0xf4

        xor %ax, %ax
        mov %ax, %ds
        mov $READ, %ax
        call transfer
        incb DATA
        mov $WRITE, %ax
        call transfer
        mov DATA, %al
        add %al, sector
        mov $WRITE, %ax
        call transfer
        mov $16, %al
        out %al, $EXIT_PORT

# The BIOS leaves the boot disk's number in %dl.
transfer:
        mov $request, %si
        int $0x13
        jc failed
        ret
failed: mov $17, %al
        out %al, $EXIT_PORT

request:
        .word 16, 1, DATA, 0
sector: .quad 1

        .org 510
        .word 0xaa55
