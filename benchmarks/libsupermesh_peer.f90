! The peer of transfer_speed.py: libsupermesh searches and clips two tetrahedral meshes.
! Prints the seconds, the number of intersecting pairs and their volume. See docs/benchmarks.md.
program peer
  use iso_fortran_env, only: int64, real64
  use libsupermesh
  use libsupermesh_tet_intersection, only: get_planes
  implicit none

  real(real64), allocatable :: xa(:, :), xb(:, :)
  integer, allocatable :: ca(:, :), cb(:, :)
  type(intersections), allocatable :: candidates(:)
  type(tet_type) :: a, b, pieces(tet_buf_size)
  type(plane_type) :: faces(4)
  character(4096) :: path
  integer(int64) :: start, finish, rate
  integer :: file, i, j, k, count, pairs
  real(real64) :: volume

  call get_command_argument(1, path)
  open (newunit=file, file=path, access="stream", action="read")
  call read_mesh(xa, ca)
  call read_mesh(xb, cb)
  allocate (candidates(size(ca, 2)))

  call system_clock(start, rate)
  call intersection_finder(xa, ca, xb, cb, candidates)
  pairs = 0
  volume = 0
  do i = 1, size(ca, 2)
    a%v = xa(:, ca(:, i))
    faces = get_planes(a)
    do j = 1, candidates(i)%n
      b%v = xb(:, cb(:, candidates(i)%v(j)))
      call intersect_tets(b, faces, pieces, count)
      if (count > 0) pairs = pairs + 1
      do k = 1, count
        volume = volume + tetrahedron_volume(pieces(k)%v)
      end do
    end do
  end do
  call system_clock(finish)
  print *, real(finish - start, real64)/rate, pairs, volume

contains

  subroutine read_mesh(x, cells)
    real(real64), allocatable, intent(out) :: x(:, :)
    integer, allocatable, intent(out) :: cells(:, :)
    integer :: nodes, elements

    read (file) nodes, elements
    allocate (x(3, nodes), cells(4, elements))
    read (file) x, cells
  end subroutine

end program
